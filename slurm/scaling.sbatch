#!/bin/bash
# One rank count of a strong or weak scaling study. Other jobs on its nodes, or a restart, would spoil the times.
#SBATCH --job-name=@NAME@
#SBATCH --ntasks=@RANKS@
#SBATCH --mem-per-cpu=@MEGABYTES@M
#SBATCH --time=@MINUTES@
#SBATCH --exclusive
#SBATCH --no-requeue
@SITE_OPTIONS@

cd @DIRECTORY@ || exit
program=(@PROGRAM@)
@SITE_COMMANDS@

"${launcher[@]}" "${program[@]}" solve --no-report -o @FOLDER@ @ARGUMENTS@
