
# Optional, shown with their defaults:
# kernels: [quadratic, l1, gaussian, laplacian]   # quadratic gives Sobol' indices
# level: 0.95                                     # of the intervals
# on_failure: stop                                # or drop, to go on without failed runs
# seed: 0
#
# Optional, and absent by default:
# groups: {section: [width, height]}              # analysed beside the single inputs
