from tao_ocp.cli.main import main

main()
