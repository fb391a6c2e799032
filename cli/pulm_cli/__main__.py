from pulm_cli.main import main

main()
