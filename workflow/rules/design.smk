checkpoint design:
    """Chooses the runs, and lists batches of those that the store lacks.

    A later round learns from the one before.
    """
    input:
        session.inputs("design"),
    output:
        "{work}/design-{key}/design.zip",
        "{work}/design-{key}/batches.json",
    log:
        "{work}/design-{key}/design.log",
    localrule: session.light
    resources:
        **session.for_analysis,
    shell:
        "{STEP} design {output[0]:q} > {log:q} 2>&1"
