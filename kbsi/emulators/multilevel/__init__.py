"""An emulator of a costly level that draws on cheaper ones (Kennedy and O'Hagan 2000)."""
