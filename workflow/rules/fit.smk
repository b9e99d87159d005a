rule fit:
    """An emulator, with its scores and its tests on held-out runs."""
    input:
        session.inputs("fit"),
    output:
        "{work}/fit-{key}/fit.zip",
    log:
        "{work}/fit-{key}/fit.log",
    localrule: session.light
    threads: session.fit_threads
    resources:
        **session.for_analysis,
    shell:
        "{STEP} fit {output:q} {threads} > {log:q} 2>&1"
