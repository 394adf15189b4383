import sys

from jaxgeom.cli import main

sys.exit(main())
