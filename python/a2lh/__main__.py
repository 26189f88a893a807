from a2lh._cli.main import main

raise SystemExit(main())
