checkpoint indices:
    """Computes the ANOVA functionals, and their indices and tests for every kernel.

    With a tolerance, the widest interval decides on another round.
    """
    input:
        session.inputs("indices"),
    output:
        "{work}/indices-{key}/indices.zip",
        "{work}/indices-{key}/half-width.txt",
    log:
        "{work}/indices-{key}/indices.log",
    localrule: session.light
    threads: session.analysis_threads("indices")
    resources:
        **session.for_indices,
    shell:
        "{STEP} indices {output[0]:q} {threads} > {log:q} 2>&1"
