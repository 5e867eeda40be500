#!/bin/bash
# The tables and plots of a scaling study, once its runs have ended.
#SBATCH --job-name=@NAME@
#SBATCH --ntasks=1
#SBATCH --mem-per-cpu=@MEGABYTES@M
#SBATCH --time=@MINUTES@
@SITE_OPTIONS@

cd @DIRECTORY@ || exit
program=(@PROGRAM@)
@SITE_COMMANDS@

"${program[@]}" scale --gather -o @FOLDER@ @ARGUMENTS@
