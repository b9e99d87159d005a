rule aggregate:
    """Writes the result files of one study, with its methods side by side."""
    input:
        session.last_rounds(checkpoints),
        "{prefix}work/request.txt",
    output:
        "{prefix}result.zip",
        [report("{prefix}" + name, category="Tables") for name in TABLES],
    log:
        "{prefix}work/aggregate.log",
    localrule: session.light
    threads: session.report_threads
    resources:
        **session.for_analysis,
    shell:
        "{STEP} aggregate {output[0]:q} {threads} > {log:q} 2>&1"
