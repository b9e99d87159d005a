from kbsi.cli import main

main()
