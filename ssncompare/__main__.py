from ssncompare.cli import main

main()
