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
  log_every_n_steps: 1
  enable_checkpointing: false
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 0.1
  inference_mode: true
  use_distributed_sampler: false
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  blocks: 2
  width: 4
  layers: 2
  start_weight: 0.5
  learning_rate: 0.01
  design: light
  init: network
  learn_steps: true
  step_learning_rate: 0.08
  knee: 0.02
data:
  scenarios:
  - site: site.yaml
    surfaces.0.array.1:
    - 1
    - 4
    power:
    - 1W
    - 9W
  - site:
      frequency: 28GHz
      power: 1W
      noise_bob: -90dBm
      h_ab: none
      h_ae: none
      alice:
        position:
        - 0
        - 1
        - 2.4
        array:
        - 1
        - 2
      surfaces:
      - position:
        - 0
        - 0
        - 2
        array:
        - 2
        - 2
        facing:
        - 0
        - 1
        - 0
      bobs:
      - position:
        - 1
        - 2
        - 1.6
        radius: 1
      eves:
      - position:
        - 1
        - 2
        - 1.3
      h_ai:
        rician_factor: inf
  held_out: 0.2
  batch_size: 4
  validation_batches: 1
  seed: 0
format_version: 1
checkpoint_every: 2
