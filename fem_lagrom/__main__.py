from fem_lagrom.cli.exits import main

main()
