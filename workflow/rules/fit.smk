rule fit:
    """An emulator, with its scores and its tests on held-out runs. It fits the groups that no job has."""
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
    """For a heavy analysis on a cluster: how many groups of outputs have an emulator of their own."""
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
    """The emulator of one of those groups."""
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
