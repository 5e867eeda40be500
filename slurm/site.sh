# What is particular to your cluster. Every job script takes these lines in.
# Keep your copy as ~/.config/tao_ocp/site.sh, or name it in TAO_OCP_SITE.

# Remove one # from those that apply, and add any others.
##SBATCH --account=my-project
##SBATCH --partition=compute
##SBATCH --ntasks-per-node=64

# The modules with which tao-ocp was installed.
# module load python petsc py-petsc4py py-mpi4py

# pmix starts Open MPI, and pmi2 starts MPICH and Intel MPI; `srun --mpi=list` shows what there is.
# With --wait, a rank that dies takes the others with it, instead of leaving them to wait for the time limit.
launcher=(srun --mpi=@MPI@ --wait=60)
# Ranks that have saved a checkpoint exit with 75. A site's KillOnBadExit would kill the slower ones, and hide that.
export SLURM_KILL_BAD_EXIT=0

# How often a job may go back into the queue. A job too short for one iteration would do so for ever.
most_requeues=20
