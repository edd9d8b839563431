from tofstream.cli.main import main

main()
