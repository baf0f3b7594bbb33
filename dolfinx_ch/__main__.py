from dolfinx_ch.cli import main

raise SystemExit(main())
