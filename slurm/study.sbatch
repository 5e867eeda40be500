#!/bin/bash
# A study as a job array: a task for each run, resumed like a single solve. The last to end writes the tables.
#SBATCH --job-name=@NAME@
#SBATCH --array=0-@LAST@
#SBATCH --ntasks=@RANKS@
#SBATCH --mem-per-cpu=@MEGABYTES@M
#SBATCH --time=@MINUTES@
#SBATCH --signal=B:USR1@@WARNING@
#SBATCH --requeue
#SBATCH --output=@NAME@-%A-%a.log
#SBATCH --open-mode=append
@SITE_OPTIONS@

@RESUMABLE@

cd @DIRECTORY@ || exit
program=(@PROGRAM@)
@SITE_COMMANDS@

folder=@FOLDER@
arguments=(-o "$folder" @ARGUMENTS@)
resumable "${launcher[@]}" "${program[@]}" study --only "$SLURM_ARRAY_TASK_ID" "${arguments[@]}"
# A run that has not converged (3) still has its line in the tables.
((status == 0 || status == 3)) || exit "$status"

ended=$folder/.array-$SLURM_ARRAY_JOB_ID
mkdir -p -- "$ended" && touch -- "$ended/task-$SLURM_ARRAY_TASK_ID" || exit
tasks=("$ended"/task-*)
if ((${#tasks[@]} == SLURM_ARRAY_TASK_COUNT)); then
    # Of tasks that end together, only one can make the link.
    ln -sT -- "$SLURM_ARRAY_TASK_ID" "$ended/last" 2> /dev/null
    if [[ $(readlink -- "$ended/last") == "$SLURM_ARRAY_TASK_ID" ]]; then
        resumable "${launcher[@]}" "${program[@]}" study "${arguments[@]}"
        rm -r -- "$ended"
    fi
fi
exit "$status"
