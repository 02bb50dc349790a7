import sys

from mac_ros.cli.main import main

sys.exit(main())
