# Runs that are already made. Replace beam.csv with your own table: CSV, xlsx, Parquet and more.
# For the defaults alone, this needs no study file: kbsi analyze beam.csv --outputs deflection
model:
  data: beam.csv      # or [inputs.csv, outputs.csv]
  # failed_value: -1  # a value that marks a failed run
outputs: [deflection]

# Without this key, all other columns are inputs, with their laws taken from the table.
# inputs:
#   load: {distribution: lognormal, mean: 1000, std: 200}
#   length:           # no law, so the table's own is used

methods: [gp]  # or nw
