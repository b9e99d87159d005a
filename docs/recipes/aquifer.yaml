# MODFLOW 6, from conda-forge's modflow6. It has to start in the folder of its deck, here `deck`, whose files
# hold placeholders such as `FACTOR {{k}}`. The deck's observation package writes the head of every active
# cell to heads.csv, under a name such as H_34_12 for the row and the column.
inputs:
  k: {distribution: uniform, low: 0.6, high: 2}
  pumping: {distribution: uniform, low: 0.5, high: 1.3}
  sy: {distribution: uniform, low: 0.1, high: 0.3}
model:
  command: [mf6]
  templates: [deck]
  directory: deck
  failed_value: [-1e30, 1e30]      # a dry cell, and an inactive one
  read:
    well: {file: heads.csv, column: H_34_12, row: -1}
    head: {file: heads.csv, columns: 'H_(?P<row>\d+)_(?P<col>\d+)', row: -1}
    river: {file: freyberg.lst, after: RIV PACKAGE (RIV-1) FLOW RATES, column: RATE}
on_failure: drop
kernels: [quadratic]
