# `kbsi run STUDY --profile slurm`. What each job asks for comes from the study's `resources`.
# For another site, copy this folder, edit it, and pass its path to --profile.
executor: slurm
jobs: 100 # queued or running at once
retries: 2 # a cancelled or pre-empted job is submitted again, and goes on from the store
latency-wait: 60 # seconds for a shared file system to show a job's output
slurm-status-command: squeue # the default, sacct, waits for ever where there is no accounting
slurm-init-seconds-before-status-checks: 7
seconds-between-status-checks: 7
# Do not turn on slurm-array-jobs: with uneven tasks, it deletes the outputs of finished ones.
