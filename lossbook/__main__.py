from lossbook.pipelines.cli import main

main()
