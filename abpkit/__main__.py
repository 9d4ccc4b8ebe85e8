from abpkit.cli import main

main()
