rule afs:
    """ANOVA functionals, direct or emulated. They do not depend on the kernels."""
    input:
        session.inputs("afs"),
    output:
        "{work}/afs-{key}/afs.zip",
    log:
        "{work}/afs-{key}/afs.log",
    localrule: session.light
    resources:
        **session.for_analysis,
    shell:
        "{STEP} afs {output:q} > {log:q} 2>&1"
