#!/bin/bash
# One rank count of a strong or weak scaling study. Other jobs on its nodes, or a restart, would spoil the times.
#SBATCH --job-name=@NAME@
# A rank needs about @MEGABYTES@ MB. On exclusive nodes --mem-per-cpu would count the idle CPUs too; 0 asks for all memory.
#SBATCH --ntasks=@RANKS@
#SBATCH --mem=0
#SBATCH --time=@MINUTES@
#SBATCH --exclusive
#SBATCH --no-requeue
@SITE_OPTIONS@

cd @DIRECTORY@ || exit
program=(@PROGRAM@)
@SITE_COMMANDS@

"${launcher[@]}" "${program[@]}" solve --no-report -o @FOLDER@ @ARGUMENTS@
