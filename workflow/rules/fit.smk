rule fit:
    """Fits an emulator and validates it on held-out runs. It reuses the groups that other jobs fitted."""
    input:
        session.fitted_groups(checkpoints),
    output:
        "{work}/fit-{key}/fit.zip",
    log:
        "{work}/fit-{key}/fit.log",
    localrule: session.light
    threads: session.analysis_threads("fit")
    resources:
        **session.for_analysis,
    shell:
        "{STEP} fit {output:q} {threads} > {log:q} 2>&1"


checkpoint groups:
    """Counts the groups of outputs that have an emulator of their own, for a heavy analysis on a cluster."""
    input:
        session.inputs("fit"),
    output:
        "{work}/fit-{key}/groups.txt",
    log:
        "{work}/fit-{key}/groups.log",
    localrule: True
    shell:
        "{STEP} groups {output:q} > {log:q} 2>&1"


rule fit_group:
    """Fits the emulator of one group of outputs."""
    input:
        session.inputs("fit"),
    output:
        "{work}/fit-{key}/group-{number}.done",
    log:
        "{work}/fit-{key}/group-{number}.log",
    resources:
        **session.for_analysis,
    shell:
        "{STEP} fit_group {output:q} > {log:q} 2>&1"
