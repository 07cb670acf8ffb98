"""The same as `neuropil infer`."""

import sys

from neuropil.cli.main import main

if __name__ == "__main__":
    main(["infer", *sys.argv[1:]])
