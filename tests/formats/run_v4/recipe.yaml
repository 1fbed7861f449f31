# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  logger: false
  fast_dev_run: false
  max_steps: 6
  overfit_batches: 0.0
  val_check_interval: 3
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: false
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 0.01
  inference_mode: true
  use_distributed_sampler: false
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  blocks: 6
  width: 32
  layers: 4
  start_weight: 0.0
  learning_rate: 0.003
  design: per-element
  init: spectral
  learn_steps: true
  step_learning_rate: 0.05
data:
  scenarios:
  - users: 3
    bob_x: 48
    power: 25dBW
  held_out: 0.2
  batch_size: 4
  validation_batches: 1
  seed: 0
format_version: 1
checkpoint_every: 2
