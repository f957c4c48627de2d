/** The library imports this first, so that a missing addon is explained before another module fails on it. */
import { checkInstallation } from './installation.js';

checkInstallation();
