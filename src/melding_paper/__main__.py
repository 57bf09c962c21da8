from melding_paper.cli import main

raise SystemExit(main())
