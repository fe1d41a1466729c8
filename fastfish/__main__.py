from ._cli.start import run

run()
