# `kbsi run STUDY --profile slurm`. What each job asks for comes from the study's `resources`.
# A profile of your own with `executor: slurm` is laid over this one, so it need give only what differs.
executor: slurm
jobs: 100 # queued or running at once
retries: 2 # for Snakemake on its own; kbsi run submits what is left itself
latency-wait: 60 # seconds for a shared file system to show a job's output
slurm-status-command: squeue # the default, sacct, waits for ever where there is no accounting
slurm-init-seconds-before-status-checks: 7
seconds-between-status-checks: 7
# Do not turn on slurm-array-jobs: with uneven tasks, it deletes the outputs of finished ones.
