from ebayes.cli import main

main()
