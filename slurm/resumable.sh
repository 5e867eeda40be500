# resumable COMMAND...: run it and set $status. If SLURM's warning has stopped it, queue this job again.
resumable() {
    status=75
    if [[ -z $warned ]]; then
        "$@" &
        running=$!
        # A signal ends the wait, but not the command.
        while kill -0 "$running" 2> /dev/null; do wait "$running"; done
        wait "$running"
        status=$?
        running=''
    fi
    # 138: the warning came before the program listened for it. A cancelled job gets no warning.
    [[ $warned && ($status == 75 || $status == 138) ]] || return 0
    if ((${SLURM_RESTART_COUNT:-0} < most_requeues)); then
        echo "The time limit is near, so this job goes back into the queue."
        # One task of an array has the array's own number, which would requeue all the others too.
        local job=$SLURM_JOB_ID
        [[ $SLURM_ARRAY_TASK_ID ]] && job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
        scontrol requeue "$job" || echo "That was refused. Submit the script again to go on." >&2
    else
        echo "Not finished after $most_requeues requeues. Submit the script again to go on, with more --time." >&2
    fi
    exit 75
}
warned='' running=''
trap 'warned=yes; [[ $running ]] && kill -USR1 "$running"' USR1
