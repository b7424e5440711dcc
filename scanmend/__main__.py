import sys

from scanmend.cli.main import main

sys.exit(main())
