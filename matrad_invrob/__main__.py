"""``python -m matrad_invrob``: the command line, where its script is not on the PATH."""

from matrad_invrob.cli import main

if __name__ == "__main__":
    main(prog_name="matrad-invrob")
