# Read after CmdStan's makefile, for its compiler and flags. Our paths come from the environment,
# since make would split them at spaces.

# On macOS the default adds tbbmalloc_proxy, which would replace Python's own malloc.
override TBB_LIBRARIES = tbb
SHARED = -O2 -w -fPIC -fvisibility=hidden

# CmdStan's SUNDIALS, which solves stiff ODEs, lacks -fPIC and so cannot go into a library.
melding-solvers:
	$(CXX) $(CPPFLAGS_SUNDIALS) $(CXXFLAGS_OS) $(INC_SUNDIALS) $(SHARED) -r -nostdlib -o "$$OUTPUT" \
	  -x c -include $(SUNDIALS)/include/stan_sundials_printf_override.hpp \
	  $(patsubst %.o,%.c,$(sort $(SUNDIALS_CVODES) $(SUNDIALS_IDAS) $(SUNDIALS_KINSOL) $(SUNDIALS_NVECSERIAL)))

melding-library:
	$(LINK.cpp) $(SHARED) -shared "$$SOURCE" "$$SOLVERS" $(LDLIBS) $(TBB_TARGETS) -o "$$OUTPUT"
