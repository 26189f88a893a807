from a2lh._tools.cli.main import main

raise SystemExit(main())
