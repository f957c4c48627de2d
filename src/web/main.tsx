import { render } from 'preact';
import { present } from '../base/errors.js';
import { App } from './app.js';

render(<App />, present(document.getElementById('app')));
