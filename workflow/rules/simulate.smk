rule simulate:
    """One batch. Its runs go to the store, which is no output: Snakemake deletes those when a job fails."""
    input:
        "{work}/design-{key}/design.zip",
    output:
        "{work}/design-{key}/batch-{start}-{stop}.zip",
    log:
        "{work}/design-{key}/batch-{start}-{stop}.log",
    threads: session.resource("cores")
    resources:
        mem_mb=session.resource("memory"),
        runtime=session.minutes,
        slurm_partition=session.resource("partition"),
        slurm_account=session.resource("account"),
    shell:
        "{STEP} simulate {output:q} > {log:q} 2>&1"


rule collect:
    """Gathers the batches, and stops the study here if runs failed and on_failure says so."""
    input:
        session.inputs("runs"),
    output:
        "{work}/runs-{key}/runs.zip",
    log:
        "{work}/runs-{key}/runs.log",
    localrule: session.light
    resources:
        **session.for_analysis,
    shell:
        "{STEP} runs {output:q} > {log:q} 2>&1"
