rule simulate:
    """Makes one batch of runs.

    They go to the store, which is no output of the rule, since Snakemake deletes those when a job fails.
    """
    input:
        "{work}/design-{key}/design.zip",
    output:
        "{work}/design-{key}/batch-{start}-{stop}-{runs}.done",
    log:
        "{work}/design-{key}/batch-{start}-{stop}-{runs}.log",
    threads: session.simulation_threads
    resources:
        **session.for_simulation,
    shell:
        "{STEP} simulate {output:q} > {log:q} 2>&1"


rule collect:
    """Reads the runs from the store, and stops the study here if runs failed and on_failure says so."""
    input:
        session.batches(checkpoints),
    output:
        "{work}/runs-{key}/runs.zip",
    log:
        "{work}/runs-{key}/runs.log",
    localrule: session.light
    resources:
        **session.for_analysis,
    shell:
        "{STEP} runs {output:q} > {log:q} 2>&1"
