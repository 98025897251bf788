from fem_lagrom.cli import main

main()
