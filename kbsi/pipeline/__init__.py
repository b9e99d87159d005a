"""The stages as Snakemake jobs.

Each job's files lie in DIR/work/STAGE-KEY/, where KEY is a digest of all that the job's result depends on.
Whether a job must run is thus decided by content, and never by a touched file or a moved folder.
"""
