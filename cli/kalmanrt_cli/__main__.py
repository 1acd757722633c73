from kalmanrt_cli.main import main

main()
