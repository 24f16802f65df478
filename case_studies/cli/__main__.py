from case_studies.cli import main

main(prog_name="dynrelax")
