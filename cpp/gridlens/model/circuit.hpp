#include "gridlens/compatibility.hpp"  // an include path of release 0.1
