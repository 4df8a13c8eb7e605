"""``python -m bayes_issa``, for where the ``bayes-issa`` command is not on the path."""

import sys

from bayes_issa.cli.main import main

sys.exit(main())
