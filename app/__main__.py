from distcache.cli import main

main()
