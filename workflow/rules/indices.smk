checkpoint indices:
    """Indices and tests for every kernel. With a tolerance, the widest interval decides on another round."""
    input:
        session.inputs("indices"),
    output:
        "{work}/indices-{key}/indices.zip",
        "{work}/indices-{key}/half-width.txt",
    log:
        "{work}/indices-{key}/indices.log",
    localrule: session.light
    resources:
        **session.for_analysis,
    shell:
        "{STEP} indices {output[0]:q} > {log:q} 2>&1"
