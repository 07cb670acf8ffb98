"""The same as `neuropil train`."""

import sys

from neuropil.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
