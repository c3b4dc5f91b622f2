"""Make `python -m collectorlab` the same as `collectorlab`."""

from collectorlab.cli import main

main()
