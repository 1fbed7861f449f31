"""Training the warm-start network with Lightning. Installed as `irs_torch.train`."""
