"""The shipped weights and their model card. Installed as `irs_torch.checkpoints`."""
