rule aggregate:
    """Writes the result files of one study, with its methods side by side."""
    input:
        session.last_rounds(checkpoints),
        "{prefix}work/request.txt",
    output:
        # Without `update`, Snakemake would delete whatever has these names, before the job and if it fails.
        update("{prefix}result.zip"),
        [report(update("{prefix}" + name), category="Tables") for name in TABLES],
    log:
        "{prefix}work/aggregate.log",
    localrule: session.light
    threads: session.report_threads
    resources:
        **session.for_analysis,
    shell:
        "{STEP} aggregate {output[0]:q} {threads} > {log:q} 2>&1"
