#!/bin/bash
# One solve. Warned before its time limit, it saves a checkpoint, goes back into the queue and resumes.
#SBATCH --job-name=@NAME@
#SBATCH --ntasks=@RANKS@
#SBATCH --mem-per-cpu=@MEGABYTES@M
#SBATCH --time=@MINUTES@
#SBATCH --signal=B:USR1@@WARNING@
#SBATCH --requeue
#SBATCH --output=@NAME@-%j.log
#SBATCH --open-mode=append
@SITE_OPTIONS@

@RESUMABLE@

cd @DIRECTORY@ || exit
program=(@PROGRAM@)
@SITE_COMMANDS@

folder=@FOLDER@
resume=()
[[ -e $folder/checkpoint.h5 ]] && resume=(--resume)
resumable "${launcher[@]}" "${program[@]}" solve "${resume[@]}" -o "$folder" @ARGUMENTS@
exit "$status"
