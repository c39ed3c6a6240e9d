static char help[] = "Flow through a square network of pipes, as a saddle point system.\n\
Build: mpicc pipe_network.c -o pipe_network -I$PETSC_DIR/include -L$PETSC_DIR/lib -Wl,-rpath,$PETSC_DIR/lib -lpetsc -lm\n\
Run:   mpiexec -n 2 ./pipe_network -python -ksp_type preonly -pc_type python -pc_python_type petsc_ipm.IPMPC\n\
  -n <16>: junctions along each side\n\n";

/* The network wraps round in both directions. Each junction has three unknowns: the flows in the pipes to its
   right and upper neighbours, and its pressure. Each pipe has unit resistance. The pressure is not unique. */
#include <petscksp.h>

int main(int argc, char **argv)
{
  PetscInt    n = 16, local = PETSC_DECIDE, junctions, first, last;
  PetscScalar drop;
  Mat         K;
  Vec         x, b;
  KSP         ksp;

  PetscFunctionBeginUser;
  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  junctions = n * n;
  PetscCall(PetscSplitOwnership(PETSC_COMM_WORLD, &local, &junctions));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, 3 * local, 3 * local, PETSC_DETERMINE, PETSC_DETERMINE, 4, NULL, 4, NULL, &K));
  PetscCall(MatGetOwnershipRange(K, &first, &last));
  for (PetscInt junction = first / 3; junction < last / 3; junction++) {
    const PetscInt neighbour[2] = {junction - junction % n + (junction + 1) % n, (junction + n) % junctions};

    for (PetscInt d = 0; d < 2; d++) {
      const PetscInt    pipe = 3 * junction + d, ends[2] = {3 * junction + 2, 3 * neighbour[d] + 2};
      const PetscScalar gradient[2] = {-1, 1};

      PetscCall(MatSetValue(K, pipe, pipe, 1, ADD_VALUES));
      PetscCall(MatSetValues(K, 1, &pipe, 2, ends, gradient, ADD_VALUES));
      PetscCall(MatSetValues(K, 2, ends, 1, &pipe, gradient, ADD_VALUES));
    }
  }
  PetscCall(MatAssemblyBegin(K, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(K, MAT_FINAL_ASSEMBLY));

  /* A unit flow enters at the first junction and leaves at the second. */
  PetscCall(MatCreateVecs(K, &x, &b));
  PetscCall(VecSetValue(b, 2, -1, INSERT_VALUES));
  PetscCall(VecSetValue(b, 5, 1, INSERT_VALUES));
  PetscCall(VecAssemblyBegin(b));
  PetscCall(VecAssemblyEnd(b));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, K, K));
  PetscCall(KSPSetErrorIfNotConverged(ksp, PETSC_TRUE));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));

  /* Foster's theorem gives the resistance between neighbours. */
  PetscCall(VecDot(x, b, &drop));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "Pressure drop %.12f, exactly %.12f\n", (double)-PetscRealPart(drop), (junctions - 1.0) / (2 * junctions)));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&K));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(PetscFinalize());
  return 0;
}
