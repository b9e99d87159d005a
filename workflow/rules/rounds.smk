# Snakemake deletes the outputs of a job that fails, so no output here holds anything that was paid for.
# An `ancient` input only sets the order: kbsi removes the outputs that a change to the study makes stale.


rule design:
    """Chooses a round's runs. A later round learns from the one before."""
    input:
        ancient(session.analysis_before),
    output:
        ROUND + "design.json",
    log:
        ROUND + "design.log",
    localrule: session.is_here
    resources:
        **session.resources(),
    run:
        step(rule, wildcards, threads, resources, log)


rule simulate:
    """A worker. It makes the next run that nobody has claimed and stores it, until none is left."""
    input:
        ancient(ROUND + "design.json"),
    output:
        touch(ROUND + "worker-{worker}.done"),
    log:
        ROUND + "worker-{worker}.log",
    threads: lambda wildcards: session.crew(wildcards).threads
    resources:
        **session.resources(of_workers=True),
    run:
        step(rule, wildcards, threads, resources, log)


checkpoint analyse:
    """Reads the runs from the store, fits any emulator, and computes the indices.

    With a tolerance, the widest interval decides on another round.
    """
    input:
        lambda wildcards: session.round(wildcards).simulated,
        session.fits,
    output:
        ROUND + "analysis.json",
    log:
        ROUND + "analysis.log",
    localrule: session.is_here
    threads: session.analysis_threads
    resources:
        **session.resources(),
    run:
        step(rule, wildcards, threads, resources, log)


rule fit:
    """Takes some of the outputs off a heavy analysis, on a cluster only."""
    input:
        lambda wildcards: session.round(wildcards).simulated,
    output:
        touch(ROUND + "fit-{part}.done"),
    log:
        ROUND + "fit-{part}.log",
    resources:
        **session.resources(),
    run:
        step(rule, wildcards, threads, resources, log)
