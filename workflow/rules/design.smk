rule design:
    """The runs to make. A later round reads the earlier one, to choose runs and to keep away from failures."""
    input:
        session.inputs("design"),
    output:
        "{work}/design-{key}/design.zip",
    log:
        "{work}/design-{key}/design.log",
    localrule: True
    shell:
        "{STEP} design {output:q} > {log:q} 2>&1"
